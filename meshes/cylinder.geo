// The channel and cylinder of Schäfer and Turek's benchmark (1996).
// gmsh -2 cylinder.geo
h = 0.08;
Point(1) = {0, 0, 0, h};
Point(2) = {2.2, 0, 0, 1.6 * h};
Point(3) = {2.2, 0.41, 0, 1.6 * h};
Point(4) = {0, 0.41, 0, h};
Point(5) = {0.2, 0.2, 0, h / 6};
Point(6) = {0.25, 0.2, 0, h / 6};
Point(7) = {0.15, 0.2, 0, h / 6};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Circle(5) = {6, 5, 7};
Circle(6) = {7, 5, 6};
Curve Loop(1) = {1:4};
Curve Loop(2) = {5, 6};
Plane Surface(1) = {1, 2};
Physical Curve("inlet", 1) = {4};
Physical Curve("outlet", 2) = {2};
Physical Curve("walls", 3) = {1, 3};
Physical Curve("cylinder", 4) = {5, 6};
Physical Surface("fluid", 5) = {1};
