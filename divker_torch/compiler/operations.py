"""What the loops of a native step can do: each tensor operation as C, or as a rearrangement."""

import math
from typing import Any


class Unsupported(Exception):
    """The step cannot be written as loops over single paths."""


# They only move entries about, or add zeros, so they can be run on addresses in place of values.
MOVES = {
    *("alias", "detach", "clone", "view", "unsafe_view", "reshape", "expand", "repeat", "squeeze", "unsqueeze"),
    *("t", "transpose", "permute", "roll", "flip", "slice", "select", "unbind", "split", "split_with_sizes"),
    *("cat", "stack", "diagonal", "diag_embed", "index", "index_select", "tril", "triu", "constant_pad_nd"),
    *("slice_backward", "select_backward", "diagonal_backward", "slice_scatter", "select_scatter", "diagonal_scatter"),
}
UNINITIALISED = {"empty", "empty_strided", "empty_permuted", "empty_like", "new_empty", "new_empty_strided"}
SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full", *UNINITIALISED}
FILLS = {"copy", "fill"}  # they take the shape of their first argument, and the values of their second
COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
# With a whole number as the result, only these are the same in C as in torch.
ON_WHOLE_NUMBERS = {"add", "sub", "mul", "neg", "rshift", "bitwise_and", "bitwise_or", "bitwise_xor", "to_copy"}
PRODUCTS = {"mm", "bmm"}
REDUCTIONS = {"sum", "mean"}

# The C library has vector forms of these.
LIBRARY = (
    *("exp", "log", "sin", "cos", "tan", "tanh", "sinh", "cosh", "asin", "acos", "atan", "asinh", "acosh", "atanh"),
    *("exp2", "expm1", "log2", "log10", "log1p", "erf", "erfc"),
)
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_SIGNS |= {"eq": "==", "ne": "!=", "rshift": ">>"}
_FORMS = {
    **{name: f"F({name})({{0}})" for name in LIBRARY},
    **{name: f"B({name})({{0}})" for name in ("sqrt", "floor", "ceil", "trunc")},
    **{name: f"{{0}} {sign} {{1}}" for name, sign in _SIGNS.items()},
    **dict.fromkeys(("to_copy", "lift_fresh"), "{0}"),
    **dict.fromkeys(("sign", "sgn"), "({0} > 0) - ({0} < 0)"),
    **dict.fromkeys(("maximum", "clamp_min"), "most({0}, {1})"),
    **dict.fromkeys(("minimum", "clamp_max"), "least({0}, {1})"),
    "neg": "-{0}",
    "rsub": "{1} - {0}",
    "abs": "B(fabs)({0})",
    "reciprocal": "1 / {0}",
    "rsqrt": "1 / B(sqrt)({0})",
    "relu": "most({0}, 0)",
    "sigmoid": "1 / (1 + F(exp)(least(-{0}, LARGEST_EXPONENT)))",
    "pow": "F(pow)({0}, {1})",
    "atan2": "F(atan2)({0}, {1})",
    "isnan": "{0} != {0}",
    "where": "pick({0}, {1}, {2})",
    "masked_fill": "pick({1}, {2}, {0})",
    "addcmul": "{0} + {1} * {2}",
    "addcdiv": "{0} + {1} / {2}",
    "lerp": "pick({2} < (real)0.5, {0} + {2} * ({1} - {0}), {1} - ({1} - {0}) * (1 - {2}))",
    "logical_and": "({0} != 0) & ({1} != 0)",
    "logical_or": "({0} != 0) | ({1} != 0)",
    "logical_not": "{0} == 0",
    "bitwise_and": "(word){0} & (word){1}",
    "bitwise_or": "(word){0} | (word){1}",
    "bitwise_xor": "(word){0} ^ (word){1}",
    "tanh_backward": "{0} * (1 - {1} * {1})",
    "sigmoid_backward": "{0} * (1 - {1}) * {1}",
    "threshold_backward": "pick({1} <= {2}, 0, {0})",
}
KNOWN = {*MOVES, *SHAPE_ONLY, *FILLS, *PRODUCTS, *REDUCTIONS, *_FORMS, "clamp", "nan_to_num"}
_LAYOUT = {"dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking"}


def name_of(operation: Any) -> str:
    """The name of one of torch's own operations, in any overload. An edit in place keeps its trailing underscore."""
    name: str = getattr(getattr(operation, "overloadpacket", operation), "__name__", "")
    if getattr(operation, "namespace", "aten") != "aten":
        return f"{operation.namespace}.{name}"
    name = name.strip("_") if name.endswith("__") else name.lstrip("_")
    return name if name in ("to_copy", "index_copy") else name.removesuffix("_copy")


def pointwise(name: str, args: list[Any], options: dict[str, Any]) -> tuple[str, list[Any]]:
    """A C expression with a field for each operand, and the operands."""
    options = {key: value for key, value in options.items() if key not in _LAYOUT and value is not None}
    if name == "rshift" and not (isinstance(args[1], int) and 0 <= args[1] < 32):
        raise Unsupported("it shifts bits by a varying or large amount")
    if name == "clamp" and not options:
        form = "{0}"
        low, high = [*args, None][1:3]
        form = form if low is None else f"most({form}, {{1}})"
        return form if high is None else f"least({form}, {{2}})", [args[0], low, high]
    if name == "nan_to_num" and not options:
        nan, up, down = (*args[1:], None, None, None)[:3]
        above = "LARGEST" if up is None else "{2}"
        below = "-LARGEST" if down is None else "{3}"
        form = f"pick({{0}} != {{0}}, {{1}}, pick({{0}} > LARGEST, {above}, pick({{0}} < -LARGEST, {below}, {{0}})))"
        return form, [args[0], nan or 0, up, down]
    if name in ("add", "sub") and options.keys() == {"alpha"}:
        return f"{_FORMS[name]} * {{2}}", [*args, options["alpha"]]
    if name in ("addcmul", "addcdiv") and options.keys() == {"value"}:
        return f"{_FORMS[name]} * {{3}}", [*args, options["value"]]
    if name == "pow" and isinstance(power := args[1], int | float) and abs(power) <= 8 and power % 0.5 == 0:
        product = " * ".join(["{0}"] * int(abs(power)) + ["B(sqrt)({0})"] * (power % 1 > 0)) or "1"
        return f"1 / ({product})" if power < 0 else product, args[:1]
    if name not in _FORMS or options or f"{{{len(args) - 1}}}" not in _FORMS[name] + "{0}":
        raise Unsupported(f"it uses {name}")
    return _FORMS[name], args


def literal(value: float, whole: bool) -> str:
    if whole:
        return f"({int(value)})"
    number = '__builtin_nan("")' if math.isnan(value) else repr(float(value)).replace("inf", "__builtin_inf()")
    return f"((real){number})"
