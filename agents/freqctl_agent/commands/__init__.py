"""What `freqctl-agent` can be asked to do, one module each."""

import signal

ENDING_SIGNALS = frozenset({signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT})
