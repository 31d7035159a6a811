"""The one pass over a full-size plane that takes its flicker out: equation 10 without its blotches."""

import numpy as np
from torch import Tensor

from reelwright.compiled import HALF, ZERO, clamp, f32, kernel, on_host, twin
from reelwright.pixels import PixelFormat
from reelwright.restoration.flicker.model import BEND, BEND_FLOOR, GAIN, OFFSET, ORDERS, change, cosines, spectra
from reelwright.stages.picture import Picture, from_units, select_samples, to_units


def corrected_samples(picture: Picture, plane: int, coefficients: Tensor) -> Tensor:
    samples, format = picture.planes[plane], picture.format
    if on_host(coefficients) and not coefficients.any():
        return samples
    rows, columns = (cosines(side, picture.device) for side in samples.shape)
    by_row = rows.T @ spectra(coefficients)
    luma = picture.planes[0][:: format.chroma_step[0], :: format.chroma_step[1]] if format.is_chroma(plane) else samples
    if not format.floating and not format.linear:
        return _corrected_codes(samples, luma, by_row, columns, format, plane)
    result = _corrected(samples, luma, by_row, columns, format, plane)
    return select_samples(coefficients.any(), result, samples) if format.floating else result


def _corrected(
    samples: Tensor, luma: Tensor, by_row: Tensor, columns: Tensor, format: PixelFormat, plane: int
) -> Tensor:
    values, fields = to_units(samples, format, plane), by_row @ columns
    values += change(fields, to_units(luma, format, 0), values) if format.is_chroma(plane) else change(fields, values)
    return from_units(values, format, plane)


def _corrected_loops(
    samples: np.ndarray, luma: np.ndarray, by_row: np.ndarray, columns: np.ndarray, format: PixelFormat, plane: int
) -> np.ndarray:
    chroma = format.is_chroma(plane)
    levels = np.array([*format.levels(plane), *format.levels(0 if chroma else plane), format.peak], f32)
    return _correct_rows(samples, luma, by_row, columns, levels, chroma)


_corrected_codes = twin(_corrected_loops)(_corrected)


@kernel
def _correct_rows(
    samples: np.ndarray, luma: np.ndarray, by_row: np.ndarray, columns: np.ndarray, levels: np.ndarray, chroma: bool
) -> np.ndarray:
    height, width = samples.shape
    zero, span, black, white, peak = levels[0], levels[1], levels[2], levels[3], levels[4]
    per_code, per_luma_code = f32(1 / span), f32(1 / white)
    result, fields = np.empty_like(samples), np.empty((3, width), f32)
    gain, offset, bending = fields[GAIN], fields[OFFSET], fields[BEND]
    for y in range(height):
        for tone in range(3):
            field, spectrum = fields[tone], by_row[tone, y]
            for x in range(width):
                total = ZERO
                for order in range(ORDERS):
                    total += spectrum[order] * columns[order, x]
                field[x] = total
        own, grey, row = samples[y], luma[y], result[y]
        for x in range(width):
            level = (f32(grey[x]) - black) * per_luma_code
            bend = (f32(own[x]) - zero) * per_code if chroma else np.sqrt(max(level, ZERO) + f32(BEND_FLOOR))
            added = offset[x] + gain[x] * level + bending[x] * bend
            row[x] = np.int32(clamp(f32(own[x]) + span * added + HALF, ZERO, peak))
    return result
