import grimp


def test_no_modules_of_explain_import_each_other():
    graph = grimp.build_graph("sb3_sgmm", cache_dir=None)
    modules = graph.find_descendants("sb3_sgmm.explain")
    pairs = [(one, other) for one in modules for other in graph.find_modules_directly_imported_by(one) & modules]
    assert len(pairs) > 20
    assert [(one, other) for one, other in pairs if graph.chain_exists(other, one)] == []
