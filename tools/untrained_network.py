"""Regenerate slow/untrained.py, the shape network for cells that nobody has trained on.

    python -m tools.untrained_network

It learns from formula lives and from the training files of the public fade sets, in the folder
CELLWATCH_TEST_DATA. Run it after any change to the network's inputs or examples. Trained profiles
hold their own weights for the same inputs, so a change to the inputs also needs a new
`format_version` in model/life.py.
"""

import textwrap
from pathlib import Path

from cellwatch.lab.train.network import fit_untrained
from cellwatch.slow import untrained
from tools.public_data import FADE_SETS, lessons_of

HIDDEN = 48
HEADER = '''"""The weights of the untrained shape network. Written by tools/untrained_network.py.

Learned from formula lives, and from the lives of 41 cells of Severson et al., Nature Energy 4
(2019), 12 of Wang et al., Nature Communications 15 (2024), and 2 CS2 cells of CALCE.
"""
'''

if __name__ == "__main__":
    weights = fit_untrained([lessons_of(name) for name in FADE_SETS], HIDDEN)
    numbers = textwrap.fill(" ".join(f"{weight:.3f}" for weight in weights), 100)
    text = f'{HEADER}\nHIDDEN = {HIDDEN}\nWEIGHTS = """\n{numbers}\n"""\n'
    Path(untrained.__file__).write_text(text)
