"""Runs before each example of the gallery, in its Python session. See `gallery.py`."""

import os
import sys
import tempfile
import warnings

# An example imports its helpers from `examples/`, but must write no file there.
sys.path.insert(0, os.getcwd())
scratch = tempfile.TemporaryDirectory()
os.chdir(scratch.name)

# Show a warning without the paths of the machine that built the site, and leave out those that are
# meant for the developers of other libraries.
warnings.formatwarning = lambda message, category, *_: f"{category.__name__}: {message}\n"
warnings.filterwarnings("ignore", category=FutureWarning, module="bambi")
warnings.filterwarnings("ignore", message=".*Cannot cache compiled function")
warnings.filterwarnings("ignore", message="IProgress not found")
