"""The intake for `loss` and `f_scale`."""

from largeopt.api.intake.options import as_number
from largeopt.lsq.losses import LOSSES, Loss
from largeopt.typing import Unchecked


def as_loss(loss: Unchecked, f_scale: float) -> Loss | None:
    if not (callable(loss) or (isinstance(loss, str) and loss in ("linear", *LOSSES))):
        names = ", ".join(f'"{name}"' for name in ("linear", *LOSSES))
        raise ValueError(f"loss must be a function or one of {names}; got {loss!r}")
    if loss == "linear":
        return None
    return Loss(
        loss if callable(loss) else LOSSES[loss], as_number(f_scale, "f_scale", 1e-150, 1e150)
    )
