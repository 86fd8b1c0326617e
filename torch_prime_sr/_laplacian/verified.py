"""The operations that the general rules may take. A test walks them all, and any other falls back to autograd."""

# These are linear in all their floating-point tensors together, once a fill `value` is zero.
LINEAR = {
    *("where", "masked_fill", "masked_select", "masked_scatter", "index", "index_put", "index_add", "index_copy"),
    *("index_fill", "gather", "take", "scatter_add", "flip", "roll", "tril", "triu", "diag_embed", "trace", "unfold"),
    *("cumsum", "constant_pad_nd", "complex", "view_as_real", "view_as_complex", "_conj", "_neg_view", "avg_pool2d"),
}
# These are differentiated one by one. Those that failed the test, such as svd, eig and pinv, are left out.
_NAMES = """
    _adaptive_avg_pool2d _adaptive_avg_pool3d _conj_physical _fft_c2c _fft_r2c _linalg_eigh _linalg_solve_ex
    _native_batch_norm_legit_no_training _prelu_kernel _softmax_backward_data _trilinear _unsafe_index
    _unsafe_masked_index _unsafe_masked_index_put_accumulate _upsample_bilinear2d_aa abs acos acosh
    adaptive_max_pool2d adaptive_max_pool3d addbmm addcdiv addcmul addmv addr alias_copy aminmax angle as_strided
    as_strided_copy as_strided_scatter asin asinh atan atan2 atanh avg_pool3d binary_cross_entropy
    binary_cross_entropy_with_logits block_diag celu channel_shuffle cholesky cholesky_inverse cholesky_solve clamp
    clamp_max clamp_min convolution copysign cosh cummax cummin cumprod deg2rad diagonal_copy diagonal_scatter digamma
    dist elu embedding erf erfc erfinv exp2 expand_copy expm1 fmax fmin fmod frac frexp gelu glu grid_sampler_2d
    grid_sampler_3d hardshrink hardswish hardtanh huber_loss hypot i0 im2col index_reduce index_select kthvalue ldexp
    leaky_relu lerp lgamma linalg_cholesky_ex linalg_householder_product linalg_inv_ex linalg_lu linalg_lu_factor_ex
    linalg_lu_solve linalg_matrix_exp linalg_qr linalg_solve_triangular linalg_vector_norm log10 log2
    log_sigmoid_forward logaddexp logaddexp2 logit lu_unpack max max_pool2d_with_indices
    max_pool2d_with_indices_backward max_pool3d_with_indices max_unpool2d max_unpool3d maximum median min minimum mish
    mode mse_loss mvlgamma nan_to_num nanmedian nansum narrow_copy native_group_norm native_layer_norm nextafter
    nll_loss2d_forward nll_loss_forward norm ormqr permute_copy pixel_shuffle pixel_unshuffle polar polygamma pow prod
    put rad2deg reflection_pad1d relu remainder renorm replication_pad1d replication_pad2d rot90 scatter
    scatter_reduce select_scatter sgn sinc sinh slice_scatter smooth_l1_loss soft_margin_loss softplus softshrink sort
    special_entr special_erfcx special_i0e special_i1 special_i1e special_log_ndtr special_ndtri special_xlog1py
    split_with_sizes_copy squeeze_copy std std_mean t_copy tan threshold topk transpose_copy triangular_solve
    unbind_copy unfold_copy unsqueeze_copy var var_mean vdot view_copy xlogy
"""
BY_AUTOGRAD = set(_NAMES.split())
