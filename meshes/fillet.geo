// An L-shaped bracket with a fillet in its corner, in curved cells of second order. Lengths are in metres.
// gmsh -3 -order 2 fillet.geo
SetFactory("OpenCASCADE");
DefineConstant[radius = 0.01, size = 0.0056];
Box(1) = {0, 0, 0, 0.10, 0.06, 0.02};
Box(2) = {0, 0, 0, 0.02, 0.06, 0.07};
Box(3) = {0.02, 0, 0.02, radius, 0.06, radius};
Cylinder(4) = {0.02 + radius, -0.01, 0.02 + radius, 0, 0.08, 0, radius};
BooleanDifference(5) = {Volume{3}; Delete;}{Volume{4}; Delete;};
BooleanUnion(6) = {Volume{1}; Delete;}{Volume{2, 5}; Delete;};
e = 1e-5;
Physical Surface("mount", 1) = {Surface In BoundingBox{-e, -e, 0.07 - e, 0.02 + e, 0.06 + e, 0.07 + e}};
Physical Surface("tip", 2) = {Surface In BoundingBox{0.1 - e, -e, -e, 0.1 + e, 0.06 + e, 0.02 + e}};
Physical Surface("fillet", 3) = {Surface In BoundingBox{0.02 - e, -e, 0.02 - e, 0.02 + radius + e, 0.06 + e, 0.02 + radius + e}};
Physical Volume("bracket", 4) = {6};
Mesh.MeshSizeMax = size;
Mesh.MeshSizeFromCurvature = 12;
