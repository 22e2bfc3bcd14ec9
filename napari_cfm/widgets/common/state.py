"""What a feature's settings are made of. They know no Qt: a `Form` shows them, and anyone may listen."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from psygnal import SignalGroupDescriptor


@dataclass(eq=False)
class Settings:
    """`events` fires for any field, and `events.<field>` for one."""

    events: ClassVar[SignalGroupDescriptor] = SignalGroupDescriptor(warn_on_no_fields=False)

    def update(self, **values: Any) -> None:
        for name, value in values.items():
            setattr(self, name, value)


def setting(default: Any, label: str, choices: dict[str, Any] | None = None, **options: Any) -> Any:
    """A field. `choices` is {text: value}, which a form may offer anew; `options` go to magicgui."""
    return field(default=default, metadata={"label": label, "choices": choices, "options": options})
