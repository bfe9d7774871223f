"""The primal-dual hybrid gradient method, which needs only products with A and Q."""
