//! The work that `packaging/tune` learns from.

mod long {
    use std::process::Command;

    #[test]
    #[ignore = "keeps the processors busy for a minute"]
    fn two_nodes_get_through_the_exercise() {
        let output = Command::new(env!("CARGO_BIN_EXE_netns-testbed")).arg("exercise").output();
        let output = output.unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}
