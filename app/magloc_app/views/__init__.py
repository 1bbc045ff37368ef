"""The 3D scene, which draws what `figures` computes."""
