"""The operations that the general rules may take. A test walks them all, and any other falls back to autograd."""

# These are linear in all their floating-point tensors together, once a fill `value` is zero.
LINEAR = {
    *("where", "masked_fill", "masked_select", "masked_scatter", "index", "index_put", "index_add", "index_copy"),
    *("index_fill", "gather", "take", "scatter_add", "flip", "roll", "tril", "triu", "diag_embed", "trace", "unfold"),
    *("cumsum", "constant_pad_nd", "complex", "view_as_real", "view_as_complex", "_conj", "_neg_view", "avg_pool2d"),
}
BY_AUTOGRAD = set()
