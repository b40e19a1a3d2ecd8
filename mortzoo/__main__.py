from mortzoo.cli import main

raise SystemExit(main())
