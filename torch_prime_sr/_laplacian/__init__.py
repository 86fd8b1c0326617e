"""The gradient and Laplacian of any module, carried along with its values in one forward pass."""
