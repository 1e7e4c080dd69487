"""Writes the meshes of this folder with Gmsh 4.15: `pip install gmsh`, then `python make.py`."""

from pathlib import Path

import gmsh

FOLDER = Path(__file__).parent
model, occ = gmsh.model, gmsh.model.occ


def save(name, endings, order=1, **options):
    """An ending may start with 22 for format 2.2, and then b for binary."""
    defaults = {"RecombineAll": 0, "SecondOrderIncomplete": 0, "SubdivisionAlgorithm": 0, "SaveGroupsOfNodes": 0}
    for key, value in {**defaults, "MeshSizeMax": 1, "ElementOrder": order, **options}.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.option.setNumber("Mesh.MeshSizeMin", options.get("MeshSizeMax", 1))
    model.mesh.clear()
    model.mesh.generate(model.getDimension())
    for ending in endings.split():
        gmsh.option.setNumber("Mesh.MshFileVersion", 2.2 if "22" in ending else 4.1)
        gmsh.option.setNumber("Mesh.Binary", "b." in ending)
        gmsh.write(str(FOLDER / f"{name}{ending}"))


def start(add, *arguments):
    gmsh.clear()
    add(*arguments)
    occ.synchronize()


def name_all(dimension, inside, outside):
    for each, name, tag in ((dimension, inside, 7), (dimension - 1, outside, 3)):
        model.addPhysicalGroup(each, [entity for _, entity in model.getEntities(each)], tag, name)


gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)

start(occ.addDisk, 0, 0, 0, 1, 1)
name_all(2, "body", "skin")
save("disc", ".msh 22b.msh .inp .med .vtk", 2, MeshSizeMax=0.6)
save("disc_quad9", ".msh .med", 2, SubdivisionAlgorithm=1)
save("disc_quad8", ".msh .inp", 2, SubdivisionAlgorithm=1, SecondOrderIncomplete=1)
save("disc_cubic", ".msh", 3)

start(occ.addSphere, 0, 0, 0, 1)
model.addPhysicalGroup(3, [1], 7, "body")
model.addPhysicalGroup(2, [1], 3, "skin")
save("ball", "b.msh .inp .med", 2, MeshSizeMax=0.6)
model.removePhysicalGroups()
model.removePhysicalName("skin")
occ.remove([(3, 1)])
occ.synchronize()
model.removePhysicalName("body")
model.addPhysicalGroup(2, [1], 7, "body")
save("sphere", ".msh", 2, MeshSizeMax=0.6)

start(occ.addDisk, 0, 0, 0, 1, 1)
occ.extrude([(2, 1)], 0, 0, 1, [1], recombine=True)
occ.synchronize()
name_all(3, "body", "skin")
save("can_hex27", "b.msh .med .vtk", 2, RecombineAll=1)
save("can_hex20", "b.msh .inp", 2, RecombineAll=1, SecondOrderIncomplete=1)
save("can_prisms", ".msh")

start(lambda: occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 2, 1))]))
floor = [tag for _, tag in model.getEntitiesInBoundingBox(-1, -0.1, -1, 4, 0.1, 1, 1)]
rim = [tag for _, tag in model.getBoundary(model.getEntities(2), oriented=True)]
model.addPhysicalGroup(1, [-abs(rim[0]), *rim[1:]], 1, "rim")
model.addPhysicalGroup(1, floor, 2, "floor")
model.addPhysicalGroup(2, [1, -2], 1, "all")
model.addPhysicalGroup(2, [2], 2, "right")
save("overlap", ".msh b.msh 22.msh 22b.msh .inp .med")

start(occ.addRectangle, 0, 0, 0, 1, 1)
model.mesh.setPeriodic(1, [2], [4], [1, 0, 0, 1, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
model.addPhysicalGroup(2, [1], 7, "body")
model.addPhysicalGroup(1, [1, 3], 3, "skin")
save("periodic", ".msh b.msh 22.msh 22b.msh", MeshSizeMax=0.3)

gmsh.finalize()
