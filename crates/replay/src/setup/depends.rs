//! The registry's dependency expressions.

/// Evaluates an expression in which `+` is "and" and `,` is "or". They bind equally, from the left.
pub(super) fn holds(expression: &str, name_holds: &mut dyn FnMut(&str) -> bool) -> bool {
    let mut depth = 0;
    let last_operator = expression.rfind(|character| {
        depth += i32::from(character == ')') - i32::from(character == '(');
        depth == 0 && matches!(character, '+' | ',')
    });
    match last_operator.map(|at| (&expression[..at], &expression[at..=at], &expression[at + 1..])) {
        Some((left, "+", right)) => holds(left, name_holds) && holds(right, name_holds),
        Some((left, _, right)) => holds(left, name_holds) || holds(right, name_holds),
        None => match expression.strip_prefix('(').and_then(|inner| inner.strip_suffix(')')) {
            Some(inner) => holds(inner, name_holds),
            None => expression.is_empty() || name_holds(expression),
        },
    }
}

#[test]
fn operators_bind_from_the_left() {
    let with = |expression, names: &str| holds(expression, &mut |name| names.contains(name));
    assert!(with("", "") && with("a+b,c", "c") && with("(a,b)+c", "bc") && with("a,(b+c)", "a"));
    assert!(!with("a,b+c", "a") && !with("a+(b,c)", "bc"));
}
