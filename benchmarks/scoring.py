"""Scores any COLMAP model from its files, so that both sides are judged by the same code."""

from pathlib import Path

import numpy as np
import pycolmap

from sparkfsm.geometry.similarity import fit_similarity


def read_centers(path: Path) -> dict[str, list[float]]:
    return {line.split()[0]: [float(word) for word in line.split()[1:]] for line in path.read_text().splitlines()}


def center_errors(found: np.ndarray, true: np.ndarray) -> np.ndarray:
    """After the least-squares similarity over all cameras, so a stray one counts."""
    true = true - true.mean(0)
    return np.linalg.norm(fit_similarity(found, true).apply(found) - true, axis=1)


def score(folder: Path, truth: Path | None = None) -> dict[str, float]:
    model = pycolmap.Reconstruction(folder)
    model.update_point_3d_errors()
    scores = {
        "images": model.num_reg_images(),
        "observations": model.compute_num_observations(),
        "error_px": model.compute_mean_reprojection_error(),
        "focal_px": float(np.median([image.camera.mean_focal_length() for image in model.images.values()])),
    }
    if truth and truth.exists():
        centers = read_centers(truth)
        found, true = zip(*((i.projection_center(), centers[i.name]) for i in model.images.values()), strict=True)
        errors_mm = 1000 * center_errors(np.array(found), np.array(true))
        scores |= {"mean_mm": errors_mm.mean(), "median_mm": np.median(errors_mm), "max_mm": errors_mm.max()}
    return scores
