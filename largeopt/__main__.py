"""`python -m largeopt` is the command `largeopt`."""

from largeopt.cli import main

raise SystemExit(main())
