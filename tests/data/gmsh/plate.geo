// The meshes here are made from this file:
//   gmsh -2 plate.geo -format msh41 [-bin] [-order 2], and likewise with -format msh22.
// unnamed.msh lacks all Physical lines, and outline.msh lacks the Physical Surface.
Point(1) = {0, 0, 0, 1};
Point(2) = {2, 0, 0, 1};
Point(3) = {2, 1, 0, 1};
Point(4) = {0, 1, 0, 1};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Physical Curve("entrée d'air", 11) = {4};
Physical Curve("side walls", 12) = {1, 3};
Physical Surface("plate", 13) = {1};
