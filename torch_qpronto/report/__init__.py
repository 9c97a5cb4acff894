"""TensorBoard, progress, plots and files. They read results; the solver never imports them."""
