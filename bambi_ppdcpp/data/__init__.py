"""Check the user's frames and line them up, so that the same thing is coded the same way."""
