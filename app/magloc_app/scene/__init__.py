"""The 3D scene, which draws what `viewmodels` computes."""
