"""``python -m glmact``."""

from glmact.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
