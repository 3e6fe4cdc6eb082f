# Snakemake reads this profile by itself, on a laptop and on a cluster.

# After a kill or a power cut, the same command carries on. Snakemake's own lock would be left
# behind and stop it, so the workflow holds one that ends with the process.
rerun-incomplete: true
nolock: true

# One study's fault should not cost the others their run, nor a failed check its report.
keep-going: true
show-failed-logs: true

# Every job takes one core, so there is no packing problem worth an integer programme.
scheduler: greedy
