"""Shows files in a browser. `static/` is built from web/, by web/build.sh."""
