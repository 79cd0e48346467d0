from overlayd.cli import main

raise SystemExit(main())
