"""What the workflow adds to a study's time, and what a second core takes off."""

from collections.abc import Iterator

from benchmarks.lines import Line, seconds

STUDY = "informative"


def study_lines(runs: int) -> Iterator[Line]:
    """The study takes minutes, so it runs once on each number of cores whatever `runs` is."""
    from simulations.timing import time_study  # late, to keep it out of every row's peak memory

    one, two = (time_study(STUDY, "default", cores) for cores in (1, 2))
    overhead = one.wall / one.work
    yield Line("simulating, fitting", seconds(one.wall), seconds(one.work), overhead, at_most=1.25)
    yield Line("two cores against one", seconds(two.wall), seconds(one.wall), one.wall / two.wall)
