"""The Torch functions through which a measured value stays lazy. Every other one is a look.

A function may be listed if it is deterministic, changes nothing but its first argument, and has a
result whose shape does not depend on values. The tests call each one, also in its in-place form.
"""

from typing import Any

#: These read only the shape, the dtype and the like of their first argument.
TYPE_QUERIES = frozenset(
    {"shape", "dtype", "device", "ndim", "layout", "size", "dim", "ndimension", "numel", "len"}
    | {"nelement", "is_floating_point", "is_complex", "is_cuda", "is_cpu", "is_sparse", "is_meta"}
    | {"is_nested", "is_leaf", "is_contiguous", "is_conj", "is_neg", "requires_grad", "grad_fn"}
    | {"stride", "zeros_like", "ones_like", "empty_like", "full_like", "rand_like", "randn_like"}
    | {"new_zeros", "new_ones", "new_full", "new_tensor"}
)
#: These read as little of their second argument.
TEMPLATE_USERS = frozenset({"to", "type_as", "view_as", "expand_as", "reshape_as", "result_type"})
#: These return Python numbers, so they need an estimate and leave nothing to follow.
READS = frozenset({"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "allclose"})
#: These stop the gradient.
STOPS = frozenset({"detach", "data"})
LAZY = STOPS | frozenset(
    {"getitem", "setitem", "select", "narrow", "reshape", "view", "ravel", "flatten", "squeeze"}
    | {"unsqueeze", "transpose", "t", "T", "mT", "permute", "swapaxes", "movedim", "moveaxis"}
    | {"expand", "contiguous", "clone", "stack", "hstack", "vstack", "column_stack", "cat"}
    | {"concat", "concatenate", "unbind", "atleast_1d", "atleast_2d", "flip", "roll", "split"}
    | {"chunk", "repeat", "tile", "broadcast_to", "broadcast_tensors", "gather", "index_select"}
    | {"diag", "diagonal", "trace", "to", "type", "_to_copy", "float", "double", "cpu", "real"}
    | {"conj", "add", "radd", "sub", "rsub", "subtract", "mul", "rmul", "multiply", "div", "rdiv"}
    | {"truediv", "divide", "true_divide", "neg", "negative", "positive", "pow", "rpow", "square"}
    | {"sqrt", "rsqrt", "reciprocal", "abs", "sign", "exp", "expm1", "log", "log2", "log10"}
    | {"log1p", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "erf"}
    | {"sigmoid", "log_sigmoid", "relu", "leaky_relu", "elu", "gelu", "silu", "softplus"}
    | {"softmax", "log_softmax", "logsumexp", "clamp", "clip", "clamp_min", "clamp_max", "where"}
    | {"maximum", "minimum", "gt", "ge", "lt", "le", "eq", "ne", "isnan", "isfinite", "any", "all"}
    | {"sum", "mean", "prod", "cumsum", "diff", "var", "std", "max", "min", "amax", "amin"}
    | {"argmax", "argmin", "sort", "topk", "norm", "linalg_norm", "linalg_vector_norm", "cdist"}
    | {"linalg_matrix_norm", "normalize", "dot", "inner", "outer", "matmul", "rmatmul", "mm", "mv"}
    | {"bmm", "einsum", "tensordot", "kron", "linear", "conv1d", "conv2d", "layer_norm"}
    | {"max_pool2d", "avg_pool2d", "mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss", "kl_div"}
    | {"cross_entropy", "nll_loss", "binary_cross_entropy", "binary_cross_entropy_with_logits"}
    | {"soft_margin_loss", "batch_norm", "cosine_similarity"}
)
_IN_PLACE = frozenset({"add", "sub", "mul", "truediv", "div", "pow", "and", "or", "xor", "mod"})


def function_name(func: Any) -> tuple[str, bool]:
    """Return a function's bare name, and whether it changes its first argument in place."""
    name = getattr(func, "__name__", "")
    name = (func.__self__.__name__ if name == "__get__" else name).partition(".")[0]
    if name in READS:
        return name, False
    if name.startswith("__"):
        name = name.strip("_")
        if name[0] == "i" and name[1:] in _IN_PLACE:
            return name[1:], True
        return name, name == "setitem"
    return name.removesuffix("_"), name.endswith("_")


def is_lazy(func: Any, name: str, args: tuple, kwargs: dict) -> bool:
    """Tell whether a call is on the list. A user's function may share a name with one that is."""
    is_torchs = (getattr(func, "__module__", None) or "torch").partition(".")[0] == "torch"
    finds_indices = name == "where" and len(args) + len(kwargs) == 1
    has_effects = kwargs.get("out") is not None or (
        name == "batch_norm" and kwargs.get("training", True)
    )
    return name in LAZY and is_torchs and not (finds_indices or has_effects)
