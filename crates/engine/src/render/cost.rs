//! Refuses templates whose cost minijinja's fuel limit would not bound.
//!
//! There are two such cases. A list shares its items, so `[a, a]` costs almost no fuel but doubles what there is to
//! print or compare, and repeating that grows exponentially. A long chain of operators overflows the compiler's stack.
//! Either would let one policy stop the operator for every other policy.

use std::collections::HashMap;

use minijinja::machinery::{
    Token,
    ast::{BinOpKind, CallArg, Expr, Stmt, UnaryOpKind},
    parse, tokenize,
};

use super::context::{KEY_NAMES, OTHER_NAMES};

const MAX_TOKENS_IN_A_TAG: usize = 200;
const MAX_TAGS: usize = 400;
const MAX_COPIES: u32 = 32;
const NUMERIC_NAMES: [&str; 3] = ["ttl", "retention", "propagationDelay"];

/// Checks the template `text`, and says why if it is refused. Syntax errors are left for the compiler to explain.
pub fn check_cost(text: &str) -> Result<(), &'static str> {
    let (mut tags, mut tokens) = (0, 0);
    for (token, _) in tokenize(text, false, Default::default()).map_while(Result::ok) {
        match token {
            Token::BlockStart | Token::VariableStart => (tags, tokens) = (tags + 1, 0),
            _ => tokens += 1,
        }
        if tags > MAX_TAGS || tokens > MAX_TOKENS_IN_A_TAG {
            return Err("a template has at most 400 tags, each of at most 200 words and signs");
        }
    }
    let Ok(template) = parse(text, "", Default::default()) else { return Ok(()) };
    Bindings(NUMERIC_NAMES.into_iter().map(|name| (name, ValueShape::NUMBER)).collect()).statement(&template)
}

/// What is known of a value before it is computed.
#[derive(Clone, Copy)]
struct ValueShape {
    /// An upper bound on how many shared values this value contains. Fuel was charged only once for each of them,
    /// however often it is repeated.
    copies: u32,
    is_number: bool,
}

impl ValueShape {
    const NUMBER: Self = Self { copies: 0, is_number: true };
    const LITERAL: Self = Self { copies: 0, is_number: false };
    const ONE: Self = Self { copies: 1, is_number: false };

    /// The shape of a value that contains both `self` and `other`.
    fn and(self, other: Self) -> Checked<Self> {
        match self.copies + other.copies {
            copies @ ..=MAX_COPIES => Ok(Self { copies, is_number: false }),
            _ => Err("an expression combines at most 32 values; write them one after another instead"),
        }
    }

    /// The shape of a value that may be either `self` or `other`.
    fn or(self, other: Self) -> Self {
        Self { copies: self.copies.max(other.copies), is_number: self.is_number && other.is_number }
    }
}

type Checked<T> = Result<T, &'static str>;

/// For each variable, a shape that covers every value that it has been given. Scopes are ignored, which can only
/// overestimate.
struct Bindings<'a>(HashMap<&'a str, ValueShape>);

impl<'a> Bindings<'a> {
    fn statements(&mut self, statements: &[Stmt<'a>]) -> Checked<()> {
        statements.iter().try_for_each(|statement| self.statement(statement))
    }

    fn statement(&mut self, statement: &Stmt<'a>) -> Checked<()> {
        match statement {
            Stmt::Template(it) => self.statements(&it.children),
            Stmt::EmitRaw(_) => Ok(()),
            Stmt::EmitExpr(it) => self.shape(&it.expr).map(drop),
            Stmt::Set(it) => self.bind(&it.target, self.shape(&it.expr)?),
            Stmt::IfCond(it) => {
                self.shape(&it.expr)?;
                self.statements(&it.true_body)?;
                self.statements(&it.false_body)
            }
            Stmt::ForLoop(it) if !it.recursive => {
                self.bind(&it.target, self.shape(&it.iter)?.or(ValueShape::ONE))?;
                self.together(&it.filter_expr)?;
                self.statements(&it.body)?;
                self.statements(&it.else_body)
            }
            _ => Err("the only statements are if, for (not recursive) and set name = value"),
        }
    }

    fn bind(&mut self, target: &Expr<'a>, shape: ValueShape) -> Checked<()> {
        let items = match target {
            Expr::Var(it) => {
                // Outside this binding's scope, a name from the template's context keeps its original value, so its
                // shape must cover that value too.
                let first =
                    if KEY_NAMES.contains(&it.id) || OTHER_NAMES.contains(&it.id) { ValueShape::ONE } else { shape };
                let known = self.0.entry(it.id).or_insert(first);
                *known = known.or(shape);
                return Ok(());
            }
            Expr::List(it) => &it.items,
            Expr::Tuple(it) => &it.items,
            _ => return Err("only a plain name can be set"),
        };
        items.iter().try_for_each(|item| self.bind(item, shape.or(ValueShape::ONE)))
    }

    /// The shape of a value that may contain all of `parts`.
    fn together<'e>(&self, parts: impl IntoIterator<Item = &'e Expr<'a>>) -> Checked<ValueShape>
    where
        'a: 'e,
    {
        parts.into_iter().try_fold(ValueShape::LITERAL, |all, part| all.and(self.shape(part)?))
    }

    fn shape(&self, expr: &Expr<'a>) -> Checked<ValueShape> {
        match expr {
            Expr::Var(it) => Ok(self.0.get(it.id).copied().unwrap_or(ValueShape::ONE)),
            Expr::Const(it) => Ok(if it.value.is_number() { ValueShape::NUMBER } else { ValueShape::LITERAL }),
            Expr::List(it) => self.container(&it.items),
            Expr::Tuple(it) => self.container(&it.items),
            Expr::Map(it) => self.container(it.keys.iter().chain(&it.values)),
            Expr::GetAttr(it) => self.together([&it.expr]),
            Expr::GetItem(it) => self.together([&it.expr, &it.subscript_expr]),
            Expr::Slice(it) => self.together([&it.start, &it.stop, &it.step].into_iter().flatten().chain([&it.expr])),
            Expr::Compare(it) => self.together(it.ops.iter().map(|op| &op.expr).chain([&it.expr])),
            Expr::Test(it) => self.together(it.args.iter().map(argument).chain([&it.expr])),
            Expr::Call(it) if matches!(&it.expr, Expr::Var(name) if name.id == "range") => {
                self.container(it.args.iter().map(argument))
            }
            // Other calls are refused because `loop.changed(loop)` would store the loop in itself, and that cycle would
            // never be freed.
            Expr::Call(_) => Err("the only function is range; use a filter instead"),
            Expr::UnaryOp(it) => self.shape(&it.expr).map(|shape| match it.op {
                UnaryOpKind::Neg => ValueShape::NUMBER,
                UnaryOpKind::Not => shape,
            }),
            Expr::IfExpr(it) => {
                self.shape(&it.test_expr)?;
                let otherwise = it.false_expr.as_ref().map_or(Ok(ValueShape::ONE), |expr| self.shape(expr))?;
                Ok(self.shape(&it.true_expr)?.or(otherwise))
            }
            Expr::Filter(it) => {
                // `map` repeats its arguments for every item, so only literals are allowed there.
                if it.name == "map" && !it.args.iter().all(|arg| matches!(argument(arg), Expr::Const(_))) {
                    return Err("map takes only literal arguments");
                }
                let shape = self.together(it.args.iter().map(argument).chain(&it.expr))?.or(ValueShape::ONE);
                let counts = ["int", "length", "unix"].contains(&it.name) && it.args.is_empty();
                Ok(if counts { ValueShape::NUMBER } else { shape })
            }
            Expr::BinOp(it) => {
                let (left, right) = (self.shape(&it.left)?, self.shape(&it.right)?);
                match it.op {
                    BinOpKind::Mul | BinOpKind::Add if left.is_number && right.is_number => Ok(ValueShape::NUMBER),
                    BinOpKind::Mul => Err("* is for numbers only; put `| int` after a value to say that it is one"),
                    BinOpKind::Sub | BinOpKind::Div | BinOpKind::FloorDiv | BinOpKind::Pow => Ok(ValueShape::NUMBER),
                    BinOpKind::Add | BinOpKind::Concat => left.and(right),
                    _ => Ok(left.or(right)),
                }
            }
        }
    }

    /// The shape of a list, tuple or map. It counts as at least one value even if it has only literals, because it
    /// could otherwise be doubled without limit.
    fn container<'e>(&self, parts: impl IntoIterator<Item = &'e Expr<'a>>) -> Checked<ValueShape>
    where
        'a: 'e,
    {
        Ok(self.together(parts)?.or(ValueShape::ONE))
    }
}

fn argument<'e, 'a>(argument: &'e CallArg<'a>) -> &'e Expr<'a> {
    let (CallArg::Pos(expr) | CallArg::Kwarg(_, expr) | CallArg::PosSplat(expr) | CallArg::KwargSplat(expr)) = argument;
    expr
}
