"""Random instruments, simulated in NumPy and SciPy with no code of the library under test.

Fields are computed on a grid twice as fine and twice as wide as a frame. So positions between
pixels, the area of a pixel, light from outside the frame and LEDs between the pixels of a spectrum
are physics here, where the library's operators approximate them or leave them out.

    instrument = draw(seed)
    instrument.save("problem.npz")  # load it with **instrument.options
    compare(picture, instrument.truth).is_good
"""

from benchmarks.simulator.catalogue import KINDS, draw, kind_of
from benchmarks.simulator.instrument import Instrument, Truth
from benchmarks.simulator.scoring import GOOD, Comparison, compare

__all__ = ["GOOD", "KINDS", "Comparison", "Instrument", "Truth", "compare", "draw", "kind_of"]
