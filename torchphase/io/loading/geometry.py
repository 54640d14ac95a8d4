"""From a laboratory's lengths to the fields of an operator, in the pixels of the object."""

import numpy as np

from torchphase._arguments import positive
from torchphase.io.guards import RefusedError
from torchphase.io.loading.fields import Found
from torchphase.io.loading.framing import Framing
from torchphase.io.loading.selection import point_count
from torchphase.io.operator_fields import GEOMETRY
from torchphase.operators.propagation.transfer import fresnel_scaling

Arrays = dict[str, np.ndarray]

# Holograms of one sample are about equally bright. Frames lit by an LED array are far from it.
BRIGHTNESS_RATIO = 10


def frame_count(found: Found) -> int | None:
    """How many frames the geometry speaks of, if it does."""
    if (count := point_count(found)) is not None:
        return count
    return found.fields["distances"].values.size if "distances" in found.fields else None


def check_sense(found: Found, source: object) -> None:
    """Drop what the set-up has no use for, unless the caller gave it; refuse senseless guesses."""
    fields = found.fields
    lengths = [name for name in (*GEOMETRY, "focus_distance") if name in found.given]
    if lengths and fields.keys() & {"masks", "matrix"}:
        raise RefusedError(f"masks and matrices take no {lengths[0]}; leave it out")
    if "directions" in fields and "distances" in found.guessed:  # a microscope's z is its defocus
        fields.setdefault("defocus", fields["distances"])
        del fields["distances"]
        if (key := found.guessed.pop("distances")) and "defocus" not in found.given:
            found.guessed["defocus"] = key
    if "directions" not in fields:
        for name in fields.keys() & {"pupil", "defocus", "led_offset"}:
            if name in found.given:
                raise RefusedError(f"{name} is for frames lit by an LED array; give --led-pitch")
            del fields[name]
    if "distances" in fields and fields["distances"].values.size > 1:
        fields.pop("translations", None)  # a stack, whose stage wandered
    if not fields.keys() & {"distances", "directions"}:
        idle = [name for name in lengths if name != "pixel_size"]
        if idle and not fields.keys() & {
            "detector_distance",
            "translations",
            "positions_in_metres",
        }:
            raise RefusedError(
                f"{idle[0]} is for near-field data, which also needs --distances or --autofocus"
            )
        if "pixel_size" in fields and fields["pixel_size"].key and "pixel_size" not in found.given:
            # Beside far-field patterns it may be the detector's or the object's.
            del fields["pixel_size"]
            found.guessed.pop("pixel_size", None)
    scaled = [key for key in found.guessed.values() if key.casefold().endswith("_eff")]
    if scaled and "focus_distance" in fields:
        raise RefusedError(
            f"{source} holds {' and '.join(scaled)}, already scaled for the diverging beam; "
            "leave out --focus-distance"
        )
    if "distances" in found.guessed and not fields.keys() & {"positions", "translations"}:
        _check_holograms(found, source)


def _check_holograms(found: Found, source: object) -> None:
    frames, key = found.data.values, found.guessed["distances"]
    if found.fields["distances"].values.size > 1 or frames.squeeze().ndim != 3:
        return
    first, middle, last = frames.squeeze().shape
    is_stack = first == middle != last and found.data.origin != "frames"
    levels = np.nanmean(frames.squeeze(), axis=(1, 2))
    if is_stack or levels.max() > BRIGHTNESS_RATIO * levels.min() > 0:
        raise RefusedError(
            f"{source} has shape {frames.shape} and a single {key!r}, which does not look like "
            f"holograms at the distance {key}. For frames lit by an LED array give --led-pitch and "
            "--led-height, or --directions, with --numerical-aperture; for holograms give "
            "--distances"
        )


def resolve(found: Found, framing: Framing) -> Arrays:
    """The fields for the finished frames, with `pixel_size` that of the sample where known."""
    values = {name: stored.values for name, stored in found.fields.items()}
    for name in values.keys() & {"positions", "directions"}:
        pairs = values[name].squeeze() if values[name].ndim > 2 else values[name]
        values[name] = pairs.T if pairs.shape[-1:] != (2,) else pairs
    for name in values.keys() & {"probe", "probe_guess"}:
        values[name] = values[name].squeeze() if values[name].ndim > 2 else values[name]
    if "focus_distance" in values and "distances" not in values:
        if "detector_distance" not in values:
            raise RefusedError("focus_distance also needs --distances, from sample to detector")
        values["distances"] = values["detector_distance"]
    far = not values.keys() & {"distances", "directions"}
    _find_pixel(values, framing, far)
    if "focus_distance" in values:
        _scale_to_plane_wave(values, framing)
    if "translations" in values and far:  # other programs' patterns are centred
        values["centered"] = np.asarray(True)
    if "positions_in_metres" in values:
        values["translations"] = values.pop("positions_in_metres")
    if "translations" in values and "positions" not in values:
        values["positions"] = _positions(values, far)
    if framing.shape != framing.turned:
        _follow_frames(values, found, framing, far)
    # A shape, support or truth ties the positions to a grid.
    if "positions" in values and not values.keys() & {"signal_shape", "support", "truth"}:
        values["positions"] = _near_zero(values["positions"], max(framing.shape))
    return values


def overlap_note(values: Arrays, framing: Framing) -> str | None:
    """A note if a scan that a file's lengths put in the far field has no overlap there."""
    is_derived = values.keys() >= {"translations", "detector_distance"}
    if not is_derived or "distances" in values or len(values["positions"]) < 2:
        return None
    from scipy.spatial import KDTree

    places = values["positions"] / framing.shape
    step = np.median(KDTree(places).query(places, k=2)[0][:, 1])
    if step <= 0.5:  # a well-sampled probe fills half its window at most
        return None
    return (
        f"Read as far-field data, the scan steps by {step:.2g} windows, which leaves next to no "
        "overlap. For near-field data give --focus-distance, or with a parallel beam --distances."
    )


def _pair(lengths: np.ndarray, name: str) -> np.ndarray:
    if lengths.size not in (1, 2):
        raise RefusedError(f"{name} must be one number or two; got shape {lengths.shape}")
    return np.broadcast_to([positive(length, name) for length in lengths.ravel().tolist()], 2)


def _single(values: Arrays, name: str) -> float:
    if values[name].size != 1:
        raise RefusedError(f"{name} must be one number; got shape {values[name].shape}")
    return positive(values[name].item(), name)


def _find_pixel(values: Arrays, framing: Framing, far: bool) -> None:
    if not far:
        pixel = values.get("pixel_size", values.get("detector_pixel"))
        if pixel is not None:
            values["pixel_size"] = framing.by_axis(pixel.ravel())
    elif "pixel_size" in values:
        values["pixel_size"] = _pair(values["pixel_size"], "pixel_size")
    elif values.keys() >= {"wavelength", "detector_distance", "detector_pixel"}:
        width = framing.by_axis(_pair(values["detector_pixel"], "pixel")) * framing.turned
        values["pixel_size"] = _single(values, "wavelength") * values["detector_distance"] / width


def _scale_to_plane_wave(values: Arrays, framing: Framing) -> None:
    """The Fresnel scaling theorem: a point source is a plane wave with z and the pixel over M."""
    focus = _single(values, "focus_distance")
    values["distances"], mean = fresnel_scaling(values["distances"], focus, max(framing.shape))
    values["magnification"] = np.asarray(mean)
    if "pixel_size" in values:
        values["pixel_size"] = values["pixel_size"] / mean


def move_sample(values: Arrays, sharp_at: float, width: int) -> None:
    """Scale a diverging beam anew, given the distance z at which its first frame was sharp.

    The fringes fix z over the squared pixel, so with the magnification M₀ that was assumed,
    z·M₀² = L(M − 1). The focus stays at L from the detector, and the sample moves. If no distance
    was given, the sample stays at f from the focus instead, and L = f·M.
    """
    focus, assumed = _single(values, "focus_distance"), values["magnification"].item()
    lengths = focus / (1 - values["distances"] / focus)  # L, from the scaled distances
    first, spread = lengths.ravel()[0], sharp_at * assumed**2
    if assumed == 1:
        lengths = lengths * (1 + np.sqrt(1 + 4 * spread / focus)) / 2
    else:
        focus = first / (1 + spread / first)
    values["distances"], mean = fresnel_scaling(np.asarray(lengths - focus), focus, width)
    values["pixel_size"] = values["pixel_size"] * assumed / mean
    values["magnification"] = np.asarray(mean)


def _positions(values: Arrays, far: bool) -> np.ndarray:
    if "pixel_size" not in values:
        is_enough = far and values.keys() >= {"detector_distance", "detector_pixel"}
        whose = "object" if far else "detector"
        raise RefusedError(
            "the scan's positions are in metres, and the file does not fix the size of a pixel; "
            f"give {'--wavelength, or ' * is_enough}the {whose}'s --pixel-size"
        )
    corners = values["translations"] - values["translations"].min(0)
    return corners / _pair(values["pixel_size"], "pixel_size")


def _near_zero(positions: np.ndarray, window: int) -> np.ndarray:
    """Without the whole pixels by which a motor's zero lies far outside the scan."""
    if positions.ndim != 2 or positions.dtype.kind == "c" or not np.isfinite(positions).all():
        return positions  # the operator names the fault
    exact = positions.astype(np.float64)
    lowest = np.floor(exact.min(0))
    is_far = np.abs(lowest) > np.ptp(exact, axis=0) + window
    return exact - lowest if is_far.any() else positions


def _follow_frames(values: Arrays, found: Found, framing: Framing, far: bool) -> None:
    """What the file holds describes its own frames; a shape or support given apart, the new."""
    change = framing.grid_change(far)
    for name in values.keys() & {"probe", "probe_guess"}:
        values[name] = framing.fit_probe(values[name], far)
    if "pupil" in values and values["pupil"].shape == framing.turned:
        values["pupil"] = framing.fit_pupil(values["pupil"])
    if "pixel_size" in values:
        values["pixel_size"] = _pair(values["pixel_size"], "pixel_size") * change
    if "positions" in values and values["positions"].shape[-1:] == (2,):
        values["positions"] = values["positions"] / change
    if values.keys() & {"masks", "matrix", "operator"}:
        return  # these cannot follow, so the frames must come to fit them
    own = values.keys() - found.given
    if "support" in own and (not far or (change != 1).any()):
        raise RefusedError(
            "the file's support is drawn on the grid of the whole frames; give one for the new "
            "grid with --support, or leave out --crop and --bin"
        )
    for name in own & {"truth", "padded_shape"}:
        del values[name]
    if "signal_shape" in own:
        shape = values.pop("signal_shape").ravel()
        if far and "positions" not in values and len(shape) == 2:
            values["signal_shape"] = np.ceil(shape / change)
