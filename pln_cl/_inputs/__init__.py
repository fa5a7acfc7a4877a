"""Input checks: users' tables and arguments become checked, aligned arrays."""
