"""A first start's compiling, shared between two processes.

The fast stage takes the longest. Run as a program, this module puts the rest in the cache.
"""

from cellwatch.config.profiles import load_profile
from cellwatch.demo.site import PROFILE, Rack
from cellwatch.model.profile import ProfileSet
from cellwatch.model.samples import Samples
from cellwatch.pipeline import Pipeline


def _pipeline() -> Pipeline:
    return Pipeline(ProfileSet(load_profile(PROFILE)), 0)


def compile_fast_stage() -> None:
    _pipeline().feed(Samples.from_columns("cell", time=0, voltage_v=3.7, current_a=0))


def compile_the_rest() -> None:
    Rack(1, 0, 0).advance(1)
    cycles = [{"cell_id": "cell", "cycle": n, "capacity_ah": 3 - n / 100} for n in range(1, 20)]
    _pipeline().feed_cycles(cycles)


if __name__ == "__main__":
    compile_the_rest()
