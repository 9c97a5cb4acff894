"""Read users' functions of t far more finely than the states need, so that no window is missed."""
