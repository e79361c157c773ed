"""`m_estimate` and `Stack.fit`: from a user's arguments to a `Fit`."""
