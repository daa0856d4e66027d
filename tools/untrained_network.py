"""Regenerate slow/untrained.py, the shape network for cells that nobody has trained on.

    python tools/untrained_network.py

It learns from formula lives alone, so it needs no data. Run it after any change to the network's
inputs or to the formula lives. Trained profiles hold their own weights for the same inputs, so a
change to the inputs also needs a new `format_version` in model/life.py.
"""

import textwrap
from pathlib import Path

from cellwatch.lab.train.network import fit_untrained
from cellwatch.slow import untrained

HIDDEN = 48

if __name__ == "__main__":
    numbers = " ".join(f"{weight:.3f}" for weight in fit_untrained(HIDDEN))
    Path(untrained.__file__).write_text(
        '"""The weights of the untrained shape network. Written by tools/untrained_network.py."""'
        f'\n\nHIDDEN = {HIDDEN}\nWEIGHTS = """\n{textwrap.fill(numbers, 100)}\n"""\n'
    )
