"""Normal data on effects G Z Cᵀ with a fixed G, from which the normals Z are integrated out."""
