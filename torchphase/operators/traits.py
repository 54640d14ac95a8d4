"""What an operator says about itself, from which `reconstruct` makes its plan."""

import dataclasses


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """The kind of measurement. All False means random projections, such as masks or a matrix.

    Attributes:
        near_field: the frames are holograms, which can be fitted exactly if they are few.
        scan: each frame sees a window of x, which makes the problem badly conditioned.
        single_pattern: one Fourier modulus, blind to shifts of x and to its twin.
        dark_field: frames differ in brightness by decades, and the dim ones hold the detail.
        guessed: the traits were found by probing, so a failed start is followed by another kind.
        opaque: the optics are a user's code, which may end in the far field without saying so.
    """

    near_field: bool = False
    scan: bool = False
    single_pattern: bool = False
    dark_field: bool = False
    guessed: bool = False
    opaque: bool = False

    @property
    def _are_holograms(self) -> bool:
        return self.near_field and not (self.single_pattern or self.scan)
