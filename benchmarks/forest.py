"""The usual pixel classifier, as a baseline: scikit-image's filter bank and a random forest."""

import numpy as np
from skimage.feature import multiscale_basic_features
from sklearn.ensemble import RandomForestClassifier

from napari_cfm.base.geometry import Window
from napari_cfm.base.threads import thread_count


def filter_bank(slide):
    pixels = slide.read(Window.whole(slide.shape))
    return multiscale_basic_features(pixels, channel_axis=-1, workers=thread_count()).astype(np.float32)


def marked_pixels(case):
    return np.clip(np.floor(case.cells.positions + 0.5), 0, np.subtract(case.open().shape, 1)).astype(int)


def fit_forest(features, classes):
    return RandomForestClassifier(100, class_weight="balanced", n_jobs=thread_count(), random_state=0).fit(
        features, classes
    )


def forest_scores(forest, features, classes_trained_on, target):
    """Above 0 where the class is likelier than among the training cells, which balances the two errors."""
    if target not in forest.classes_:
        return np.full(len(features), -1.0)
    probabilities = forest.predict_proba(features)[:, list(forest.classes_).index(target)]
    return probabilities - np.mean(classes_trained_on == target)
