"""The primal-dual interior point, from scaling to polish."""
