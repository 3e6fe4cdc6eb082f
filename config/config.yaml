# Any key can be set for one run: snakemake --cores 8 --config size=paper studies=coverage,binary

# smoke: a few replicates, to test the set-up. default: minutes on a laptop. paper: the full grids.
size: default

# Each *.yaml file in this folder is a study.
study_folder: config/studies

# The studies to run and report. Empty means all of them.
studies:

# Where everything is written.
results: results

# When set, these replace every study's own. Neither changes any replicate's result.
replicates:
batch_size:
