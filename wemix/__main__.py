"""`python -m wemix` is the `wemix` command."""

from wemix.cli import main

raise SystemExit(main())
