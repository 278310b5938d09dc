import sys

from shflbw.hub._command import main

sys.exit(main())
