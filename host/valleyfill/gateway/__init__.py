"""One site's end of the broker. It serves the site's backend, of any kind, to a coordinator."""
