from examples import learn_a_kernel, train_through_data_consistency


def test_the_layer_helps_a_briefly_trained_network(tmp_path):
    without, with_layer = train_through_data_consistency.main(tmp_path / "out.png", steps=10)
    assert with_layer.mean() > without.mean() + 1 and (tmp_path / "out.png").exists()


def test_the_kernel_is_learned(tmp_path):
    assert learn_a_kernel.main(tmp_path / "out.png", steps=150) < 0.1
