"""Every `plot_*` function, with one file for each kind of plot, and the `style` that they share.

Matplotlib's `pyplot` is imported only when a new figure is needed, since it chooses a backend.
"""
