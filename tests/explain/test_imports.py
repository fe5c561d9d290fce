from graphlib import TopologicalSorter

import grimp


def test_no_modules_of_explain_import_each_other():
    graph = grimp.build_graph("sb3_sgmm", cache_dir=None)
    modules = graph.find_descendants("sb3_sgmm.explain")
    imports = {module: graph.find_modules_directly_imported_by(module) & modules for module in modules}
    order = list(TopologicalSorter(imports).static_order())  # A cycle raises.
    assert order.index("sb3_sgmm.explain._wording") < order.index("sb3_sgmm.explain._explanation")
