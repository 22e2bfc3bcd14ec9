"""What a model says about itself."""

from __future__ import annotations

from collections.abc import Sequence

from qtpy.QtWidgets import QWidget

from napari_cfm.models.card import Validation
from napari_cfm.models.model import Model
from napari_cfm.widgets.common.parts import Fold, Label, TextTable, column


def accuracy_text(found: Validation) -> str:
    low, high = found.interval
    return f"{found.balanced_accuracy:.0%}" + (
        f" ({100 * low:.0f} to {high:.0%})" if found.has_interval else ""
    )


class CardView(QWidget):
    """How well models validated; what they were trained on is folded away."""

    def __init__(self) -> None:
        super().__init__()
        self.table, self.scheme, self.details = TextTable(), Label(tone="hint"), Label(tone="hint")
        self._shown: Sequence[Model] = ()
        column(self.table, self.scheme, Fold("About this model", column(self.details)), on=self)
        self.hide()

    def show_models(self, models: Sequence[Model]) -> None:
        if list(models) == self._shown:
            return
        self._shown, rows, schemes = list(models), [], []
        for card in (model.card for model in models):
            for target in card.targets:
                if (found := card.validation.get(target)) is None:
                    rows.append([target, "–", "–"])
                else:
                    rows.append(
                        [target, accuracy_text(found), "–" if found.auc is None else f"{found.auc:.2f}"]
                    )
                    schemes.append(f"Tested on {found.unit}s that training did not see ({found.scheme}).")
        self.table.show_rows(rows, ["", "Balanced accuracy", "AUC"])
        self.table.setVisible(bool(schemes))
        meaning = (
            "Guessing gives 50%. In brackets, the 95% interval."
            if schemes
            else " ".join(model.card.details.get("figures", "") for model in models).strip()
            or "Its accuracy has not been measured."
        )
        self.scheme.say(" ".join([*dict.fromkeys(schemes), meaning]))
        lines = [line for model in models for line in (*model.card.summary(), model.card.trained_on.credit)]
        self.details.say("\n".join(dict.fromkeys(filter(None, lines))))
        self.setVisible(bool(models))
