// An L-shaped bracket with a bolt hole and a heated block on its foot. Lengths are in metres.
// gmsh -3 bracket.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.10, 0.06, 0.02};
Box(2) = {0, 0, 0, 0.02, 0.06, 0.07};
Cylinder(3) = {-0.01, 0.03, 0.048, 0.04, 0, 0, 0.011};
Box(4) = {0.06, 0.015, 0.02, 0.03, 0.03, 0.015};
BooleanUnion(5) = {Volume{1}; Delete;}{Volume{2}; Delete;};
BooleanDifference(6) = {Volume{5}; Delete;}{Volume{3}; Delete;};
BooleanFragments{Volume{4, 6}; Delete;}{}
e = 1e-5;
mount() = Surface In BoundingBox{-e, -e, -e, e, 0.06 + e, 0.07 + e};
exposed() = Abs(CombinedBoundary{Volume{4, 6};});
exposed() -= mount();
Physical Surface("mount", 1) = {mount()};
Physical Surface("exposed", 2) = {exposed()};
Physical Volume("bracket", 3) = {6};
Physical Volume("heater", 4) = {4};
Mesh.MeshSizeMax = 0.008;
