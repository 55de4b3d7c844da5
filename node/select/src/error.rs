//! Why a query failed: one of Amazon's codes, and a message that names the cause.

use std::fmt::Display;

pub type Result<T, E = SelectError> = std::result::Result<T, E>;

macro_rules! codes {
    ($($code:ident,)*) => {
        /// Spelled as on the wire.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Code { $($code,)* }

        impl Code {
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$code => stringify!($code),)* }
            }
        }
    };
}

codes! {
    AmbiguousFieldName,
    Busy,
    CSVEscapingRecordDelimiter,
    CSVParsingError,
    CSVUnescapedQuote,
    CastFailed,
    EvaluatorBindingDoesNotExist,
    EvaluatorInvalidArguments,
    EvaluatorInvalidTimestampFormatPatternSymbol,
    EvaluatorInvalidTimestampFormatPatternToken,
    EvaluatorLikePatternInvalidEscapeSequence,
    EvaluatorNegativeLimit,
    EvaluatorUnterminatedTimestampFormatPatternToken,
    ExpressionTooLong,
    ExternalEvalException,
    IllegalSqlFunctionArgument,
    IncorrectSqlFunctionArgumentType,
    IntegerOverflow,
    InvalidColumnIndex,
    InvalidCompressionFormat,
    InvalidDataSource,
    InvalidDataType,
    InvalidExpressionType,
    InvalidFileHeaderInfo,
    InvalidJsonType,
    InvalidKeyPath,
    InvalidQuoteFields,
    InvalidRequestParameter,
    InvalidScanRange,
    InvalidTableAlias,
    InvalidTextEncoding,
    JSONParsingError,
    LexerInvalidChar,
    LexerInvalidIONLiteral,
    LexerInvalidLiteral,
    LikeInvalidInputs,
    MalformedXML,
    MaxOperatorsExceeded,
    MissingHeaderName,
    MissingRequiredParameter,
    MultipleDataSourcesUnsupported,
    NumberFormatError,
    ObjectSerializationConflict,
    OverMaxParquetBlockSize,
    OverMaxRecordSize,
    ParquetParsingError,
    ParquetUnsupportedCompressionCodec,
    ParseAsteriskIsNotAloneInSelectList,
    ParseEmptySelect,
    ParseExpectedDatePart,
    ParseExpectedExpression,
    ParseExpectedIdentForAlias,
    ParseExpectedIdentForGroupName,
    ParseExpectedKeyword,
    ParseExpectedNumber,
    ParseExpectedTokenType,
    ParseExpectedTypeName,
    ParseExpectedWhenClause,
    ParseInvalidContextForWildcardInSelectList,
    ParseInvalidPathComponent,
    ParseMalformedJoin,
    ParseNonUnaryAgregateFunctionCall,
    ParseSelectMissingFrom,
    ParseUnExpectedKeyword,
    ParseUnexpectedToken,
    ParseUnsupportedCallWithStar,
    ParseUnsupportedSelect,
    ParseUnsupportedSyntax,
    TruncatedInput,
    UnsupportedFunction,
    UnsupportedParquetType,
    UnsupportedRangeHeader,
    UnsupportedScanRangeInput,
    UnsupportedSqlStructure,
    ValueParseFailure,
}

impl Code {
    #[cold]
    pub fn because(self, message: impl Into<String>) -> SelectError {
        SelectError(Box::new((self, message.into())))
    }
}

/// Boxed, so that the result of evaluating an expression is no larger than a value.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}: {}", self.code().as_str(), self.message())]
pub struct SelectError(Box<(Code, String)>);

impl SelectError {
    pub fn code(&self) -> Code {
        self.0.0
    }

    pub fn message(&self) -> &str {
        &self.0.1
    }

    /// Puts the place in the input in front of the cause.
    pub(crate) fn at(self, place: impl Display) -> Self {
        self.code().because(format!("{place}: {}", self.message()))
    }
}

/// The start of a user's text, quoted and with control characters escaped, for a message.
pub fn excerpt(text: &str) -> String {
    let shown = &text[..text.floor_char_boundary(80)];
    format!("{shown:?}{}", if shown.len() < text.len() { "..." } else { "" })
}
