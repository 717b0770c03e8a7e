"""``python -m symloop``."""

from .cli import main

raise SystemExit(main())
