"""Every `plot_*` function, and the style that they share."""
