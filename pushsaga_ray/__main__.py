import sys

from pushsaga_ray.cli import main

sys.exit(main())
