"""Installed as ``_sf_bosonic_startup`` and run by a ``.pth`` file in every Python process.

It imports nothing new, and does nothing until Strawberry Fields is looked for.
"""

import os
import sys


class _Tripwire:
    def find_spec(self, name: str, path: object = None, target: object = None) -> object:
        if name != "strawberryfields" or os.environ.get("SF_BOSONIC", "").lower() == "off":
            return None
        if "sf_bosonic" in sys.modules:
            return None
        try:
            from sf_bosonic.plugin.hook import FINDER
        except Exception as error:
            sys.stderr.write(f"sf-bosonic is installed but failed to load: {error!r}\n")
            return None
        return FINDER.find_spec(name)


if __name__ == "_sf_bosonic_startup" and os.environ.get("SF_BOSONIC", "").lower() != "off":
    sys.meta_path.insert(0, _Tripwire())  # type: ignore[arg-type]
