"""``python -m bayeskf``."""

from bayeskf.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
