conjugate_gradient = None
