"""Read a table of latent normals with any matrix, mean and margins."""
