"""What the check of compiled code adds to a first result, with an empty cache and a full one."""

from statistics import median

from bsm1 import FIRST as LARGE
from processes import measured
from startup import FIRST as SMALL

UNCHECKED = """
from symloop.codegen import compiler
load = compiler.load
compiler.load = lambda source, flags, check: load(source, flags, lambda library: None)
"""


def main(data):
    print("\nThe check of compiled code")
    for title, job in (("12 states", SMALL), ("BSM1", LARGE)):
        for cache in ("cold", "warm"):
            rounds = [
                [measured("-c", start + job, cold=cache == "cold")[0] for start in ("", UNCHECKED)]
                for _ in range(3)
            ]
            best, ratio = min(rounds)[0], median(checked / plain for checked, plain in rounds)
            name = f"{title}, {cache} cache"
            print(f"  {name:<52}{best:8.2f} s {ratio:7.2f} x unchecked", flush=True)
