"""Put these lines in your project's settings."""

import os

SECRET_KEY: str = os.environ["SECRET_KEY"]
SECRET_KEY_FALLBACKS: list[str] = os.environ["SECRET_KEY_FALLBACKS"].split()

# This may be no longer than the policy's ttl.
SESSION_COOKIE_AGE: int = 14 * 24 * 60 * 60
