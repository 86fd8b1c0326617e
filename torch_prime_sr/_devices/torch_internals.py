"""The private functions of torch that we call. If a release of torch drops one, only the code that needs it fails."""

from pkgutil import resolve_name
from typing import Any, NoReturn

import torch

NEWEST_TRIED = "2.13"


def private(path: str) -> Any:
    """Return torch's `module:name`, or a stand-in that says what to install when it is called."""

    def missing(*_: object, **__: object) -> NoReturn:
        raise RuntimeError(
            f"torch {torch.__version__} has no {path.replace(':', '.')}, which torch-prime-sr needs here. Upgrade "
            f"torch-prime-sr, or install torch {NEWEST_TRIED}."
        )

    try:
        return resolve_name(path)
    except (ImportError, AttributeError):
        return missing


without_transforms = private("torch._C:_DisableFuncTorch")
are_transforms_active = private("torch._C:_are_functorch_transforms_active")
get_float32_precision = private("torch._C:_get_fp32_precision_getter")
set_float32_precision = private("torch._C:_set_fp32_precision_setter")
set_cudnn_enabled = private("torch._C:_set_cudnn_enabled")

# The forward Laplacian follows a model through the dispatcher.
below_autograd = private("torch._C:_AutoDispatchBelowAutograd")
excluding_key = private("torch._C:_SetExcludeDispatchKeyGuard")
forcing_keys = private("torch._C:_ForceDispatchKeyGuard")
included_keys = private("torch._C:_dispatch_tls_local_include_set")
excluded_keys = private("torch._C:_dispatch_tls_local_exclude_set")
current_dispatch_mode = private("torch.utils._python_dispatch:_get_current_dispatch_mode")
without_dispatch_mode = private("torch.utils._python_dispatch:_pop_mode_temporarily")
tree_flatten = private("torch.utils._pytree:tree_flatten")
tree_unflatten = private("torch.utils._pytree:tree_unflatten")
